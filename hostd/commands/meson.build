commands_dep = declare_dependency(
  link_with: static_library('commands',
    'budget.c', 'check.c', 'commands.c', 'map.c', 'reclaim.c', 'release.c', 'request.c',
    'set.c', 'status.c', 'target.c', 'tier.c', 'trace.c',
    dependencies: [host_dep, control_dep]),
  dependencies: [host_dep, control_dep])
