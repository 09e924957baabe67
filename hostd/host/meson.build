host_dep = declare_dependency(
  link_with: static_library('host',
    'budget.c', 'domains.c', 'host.c', 'memory.c', 'settings.c', 'socket.c', 'tiers.c', 'vms.c',
    dependencies: [vm_dep, config_dep]),
  dependencies: [vm_dep, config_dep])
