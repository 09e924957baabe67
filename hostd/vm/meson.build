vm_dep = declare_dependency(
  link_with: static_library('vm',
    'arrival.c', 'describe.c', 'driver-kernel.c', 'driver-pager.c', 'drivers.c', 'hold.c',
    'jobs.c', 'managed.c', 'mover.c', 'mover-job.c', 'mover-keeper.c', 'phase.c', 'record.c',
    'vm.c',
    dependencies: [daemon_dep, engine_dep, notify_dep, tracker_dep, virt_dep]),
  dependencies: [daemon_dep, engine_dep, notify_dep, tracker_dep, virt_dep])
