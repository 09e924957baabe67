control_dep = declare_dependency(
  link_with: static_library('control',
    'config.c', 'flags.c', 'http.c', 'keyfile.c', 'metrics.c', 'protocol.c', 'server.c',
    'settings.c',
    dependencies: [util_dep, gio, json]),
  dependencies: [util_dep, gio, json])
