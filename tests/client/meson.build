client_dep = declare_dependency(
  link_with: static_library('client', 'client.c', dependencies: [util_dep]),
  include_directories: include_directories('.'),
  dependencies: [util_dep])

executable('native-vm', 'native-vm.c', 'vcpus.c', '../guest/pages.c', dependencies: client_dep)
executable('vmtierd-crash', 'crash-points.c', vmtierd_main, dependencies: vmtierd_deps)

fuse = dependency('fuse3', required: false, include_type: 'system')
if fuse.found()
  executable('faulty-disk', 'faulty-disk.c', dependencies: [fuse, glib])
endif
