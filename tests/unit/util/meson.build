foreach name : ['option', 'size', 'text']
  test('util-' + name, executable('test-' + name, 'test-' + name + '.c', dependencies: util_dep),
    suite: 'unit', protocol: 'tap')
endforeach
