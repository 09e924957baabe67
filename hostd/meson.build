subdir('util')
subdir('policy')
subdir('store')
subdir('sample')
subdir('engine')
subdir('notify')
subdir('virt')
subdir('control')

commands_dep = declare_dependency(
  link_with: static_library('commands',
    'commands.c', 'commands-map.c', 'commands-move.c', 'commands-status.c', 'commands-tag.c',
    'commands-tier.c', 'commands-trace.c',
    dependencies: [control_dep, virt_dep]),
  dependencies: [control_dep, virt_dep])

tracker_dep = declare_dependency(
  link_with: static_library('tracker',
    'tracker.c', 'tracker_allowance.c', 'tracker_options.c', 'tracker_sweep.c', 'tracker_trace.c',
    dependencies: [policy_dep, sample_dep, layout_dep]),
  dependencies: [policy_dep, sample_dep, layout_dep])

daemon_deps = [commands_dep, tracker_dep, engine_dep, notify_dep, libsystemd]
daemon_lib = static_library('daemon',
  'budget.c', 'domains.c', 'host.c', 'host_tiers.c', 'main.c', 'mover.c', 'runtime.c', 'settings.c', 'shield.c',
  'host_memory.c', 'host_vms.c', 'vm_describe.c', 'vm_drivers.c', 'vm_jobs.c', 'vm_phase.c',
  'vm.c', 'vm_engine.c', 'vm_kernel.c', 'vm_pager.c', 'vm_record.c', 'vm_socket.c',
  dependencies: daemon_deps)

vmtierd = executable('vmtierd', link_whole: daemon_lib, dependencies: daemon_deps,
  install: true, install_dir: get_option('sbindir'))
