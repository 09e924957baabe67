# Apart, for programs that have a tracker and no engine.
layout_dep = declare_dependency(
  link_with: static_library('layout', 'layout.c', dependencies: [util_dep]),
  dependencies: [util_dep])

# Apart, for `vmtier doctor`.
host_swap_dep = declare_dependency(
  link_with: static_library('host-swap', 'kernel/swap.c', dependencies: [util_dep]),
  dependencies: [util_dep])

engine_dep = declare_dependency(
  link_with: static_library('engine',
    'pages.c',
    'pager/block.c', 'pager/blocks.c', 'pager/channel.c', 'pager/evict.c', 'pager/fault.c',
    'pager/fault-disk.c', 'pager/fault-queue.c', 'pager/fault-thread.c',
    'pager/huge.c', 'pager/lifeline.c',
    'pager/message.c', 'pager/pager.c', 'pager/placement.c', 'pager/prefetch.c', 'pager/restore.c',
    'pager/scan.c', 'pager/session.c', 'pager/shared.c', 'pager/steering.c',
    'pager/surroundings.c', 'pager/throttle.c', 'pager/uffd.c',
    'kernel/advise.c', 'kernel/backing.c', 'kernel/cgroup.c', 'kernel/cgroup-find.c',
    'kernel/elders.c', 'kernel/exchange.c', 'kernel/frames.c', 'kernel/huge.c', 'kernel/kernel.c',
    'kernel/lag.c',
    'kernel/move.c', 'kernel/route.c', 'kernel/slots.c', 'kernel/stale.c', 'kernel/sweep.c',
    'kernel/watch.c',
    dependencies: [layout_dep, sample_dep, virt_dep, store_dep, gio, libm, libsystemd, liburing]),
  dependencies: [host_swap_dep, layout_dep, sample_dep, virt_dep, store_dep, gio, liburing])
