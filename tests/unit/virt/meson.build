test('virt-domain', executable('test-domain', 'test-domain.c', dependencies: domain_dep),
  suite: 'unit', protocol: 'tap')
test('virt-prepare', executable('test-prepare', 'test-prepare.c', dependencies: domain_dep),
  suite: 'unit', protocol: 'tap')
test('virt-ram', executable('test-ram', 'test-ram.c', dependencies: virt_dep),
  suite: 'unit', protocol: 'tap')
# The watcher and libvirt's connection last until the process exits.
test('virt-watcher', executable('test-watcher', 'test-watcher.c', dependencies: virt_dep),
  env: {'ASAN_OPTIONS': 'detect_leaks=0'}, suite: 'unit', protocol: 'tap')
