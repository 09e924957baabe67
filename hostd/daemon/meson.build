daemon_dep = declare_dependency(
  link_with: static_library('daemon',
    'runtime.c', 'shield.c',
    dependencies: [util_dep]),
  dependencies: [util_dep])
