config_dep = declare_dependency(
  link_with: static_library('config',
    'config.c', 'flags.c', 'keyfile.c', 'settings.c',
    dependencies: [daemon_dep, gio]),
  dependencies: [daemon_dep, gio])
