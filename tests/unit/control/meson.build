foreach name : ['test-config', 'test-server', 'fuzz-protocol']
  test('control-' + name.split('-')[1], executable(name, name + '.c',
    dependencies: [config_dep, control_dep]),
    suite: 'unit', protocol: 'tap', timeout: 120)
endforeach

# With clang and -Db_sanitize=address -Db_lundef=false.
if cc.get_id() == 'clang'
  executable('libfuzzer-control', 'fuzz-protocol.c', '../../../hostd/control/protocol.c',
    c_args: ['-DLIBFUZZER', '-fsanitize=fuzzer'], link_args: '-fsanitize=fuzzer',
    dependencies: [util_dep, json], build_by_default: false)
endif
