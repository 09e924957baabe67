control_dep = declare_dependency(
  link_with: static_library('control',
    'http.c', 'metrics.c', 'protocol.c', 'server.c',
    dependencies: [daemon_dep, gio, json]),
  dependencies: [daemon_dep, gio, json])
