test('sampler', executable('test-sampler', 'test-sampler.c', dependencies: sample_dep),
  suite: 'unit', protocol: 'tap', timeout: 300)
