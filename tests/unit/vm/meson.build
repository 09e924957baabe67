vm_fakes = static_library('vm-fakes', 'fake-engine.c', 'rig.c', dependencies: host_dep)

# TSan cannot see the locks of GLib's main loop, which budget and phases use.
foreach name, suites : {'arrivals': ['unit'], 'budget': ['unit'], 'mover': ['unit', 'threads'],
    'phases': ['unit']}
  test('vm-' + name,
    executable('test-' + name, 'test-@0@.c'.format(name), link_with: vm_fakes,
      dependencies: host_dep),
    suite: suites, protocol: 'tap', timeout: 120)
endforeach
