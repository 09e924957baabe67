host_dep = declare_dependency(
  link_with: static_library('host',
    'arrivals.c', 'budget.c', 'domains.c', 'fences.c', 'headroom.c', 'host.c', 'memory.c',
    'settings.c', 'socket.c', 'tiers.c', 'troubles.c', 'vms.c',
    dependencies: [vm_dep, config_dep]),
  dependencies: [vm_dep, config_dep])
