policy_rig = static_library('policy-rig', 'rig.c', 'scene.c', dependencies: replay_dep)

foreach name : ['arbiter', 'baselines', 'ceiling', 'colder', 'rest', 'reuse', 'threads', 'trace',
    'tracker', 'trials', 'warm']
  test('policy-' + name,
    executable('test-' + name, 'test-@0@.c'.format(name), link_with: policy_rig,
      dependencies: replay_dep),
    suite: name == 'threads' ? ['unit', 'threads'] : 'unit', protocol: 'tap', timeout: 300)
endforeach
