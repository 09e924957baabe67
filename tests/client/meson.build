client_dep = declare_dependency(
  link_with: static_library('client', 'client.c', dependencies: [util_dep]),
  include_directories: include_directories('.'),
  dependencies: [util_dep])
