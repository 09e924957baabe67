test('virt-domain', executable('test-domain', 'test-domain.c', dependencies: domain_dep),
  suite: 'unit', protocol: 'tap')
