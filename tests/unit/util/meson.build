foreach name : ['courtesy', 'option', 'rare-watch', 'size', 'text']
  test('util-' + name, executable('test-' + name, 'test-' + name + '.c', dependencies: util_dep),
    suite: 'unit', protocol: 'tap')
endforeach

test('util-helpers', executable('test-helpers', 'test-helpers.c', dependencies: util_dep),
  suite: ['unit', 'threads'], protocol: 'tap')
