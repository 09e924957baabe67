store_rig_dep = declare_dependency(
  link_whole: static_library('store-rig', 'fixture.c', 'loop.c', 'model.c', 'rig.c',
    c_args: '-DFIXTURE_DIR="@0@"'.format(meson.current_source_dir() / 'version-1'),
    dependencies: [store_dep, xxhash]),
  dependencies: [store_dep, xxhash])

foreach name : ['admission', 'ageing', 'crash', 'dense', 'device', 'pool', 'recovery', 'tiers']
  test('store-' + name,
    executable('test-' + name, 'test-@0@.c'.format(name), dependencies: [store_rig_dep]),
    suite: 'unit', protocol: 'tap', timeout: 300)
endforeach

test('store-decoder', executable('test-decoder', 'test-decoder.c', dependencies: [store_rig_dep]),
  suite: ['unit', 'threads'], protocol: 'tap', timeout: 300)

store_model = executable('test-model', 'test-model.c', dependencies: [store_rig_dep])
test('store-model', store_model, args: ['-p', '/store/model'],
  suite: 'unit', protocol: 'tap', timeout: 300)
test('store-threads', store_model, args: ['-p', '/store/threads'],
  suite: ['unit', 'threads'], protocol: 'tap', timeout: 300)

# With CC=clang and -Dc_args=-fsanitize=fuzzer-no-link.
if cc.has_argument('-fsanitize=fuzzer-no-link')
  executable('fuzz-recovery', link_args: '-fsanitize=fuzzer', dependencies: [store_rig_dep],
    build_by_default: false)
endif
