test('virt-domain', executable('test-domain', 'test-domain.c', dependencies: domain_dep),
  suite: 'unit', protocol: 'tap')
test('virt-ram', executable('test-ram', 'test-ram.c', dependencies: virt_dep),
  suite: 'unit', protocol: 'tap')
