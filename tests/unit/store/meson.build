store_rig_dep = declare_dependency(
  sources: files('model.c', 'rig.c'),
  dependencies: [store_dep, xxhash, libm])

store_tests = {}
foreach name : ['model']
  store_tests += {name: executable('test-' + name, 'test-@0@.c'.format(name),
    dependencies: [store_rig_dep])}
endforeach
test('store-model', store_tests['model'], args: ['-p', '/store/model'],
  suite: 'unit', protocol: 'tap', timeout: 300)
test('store-threads', store_tests['model'], args: ['-p', '/store/threads'],
  suite: ['unit', 'threads'], protocol: 'tap', timeout: 300)
