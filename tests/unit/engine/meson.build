foreach name, suites : {
  'grants': ['unit'],
  'kernel-cgroup': ['unit'],
  'kernel-elders': ['unit'],
  'kernel-exchange': ['unit'],
  'kernel-frames': ['unit'],
  'kernel-lag': ['unit'],
  'kernel-route': ['unit'],
  'kernel-slots': ['unit'],
  'kernel-sweep': ['unit'],
  'message': ['unit'],
  'placement': ['unit'],
  'prefetch': ['unit'],
  'steering': ['unit', 'threads'],
}
  test(name, executable('test-' + name, 'test-' + name + '.c', dependencies: [engine_dep, policy_dep]),
    suite: suites, protocol: 'tap')
endforeach

test('pager',
  executable('test-pager', 'test-pager.c', '../../guest/pages.c',
    dependencies: [engine_dep, client_dep]),
  suite: ['unit', 'threads'], protocol: 'tap')
