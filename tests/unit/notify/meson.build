notify_test_dep = declare_dependency(
  link_with: static_library('notify-fakes', 'fakes.c', agent_core_sources,
    include_directories: agent_includes, dependencies: [notify_dep]),
  include_directories: agent_includes,
  dependencies: [notify_dep])

foreach name, sources : {
  'figures': [], 'fuzz': ['fuzz.c'], 'notifier': [], 'protocol': [],
}
  test('agent-' + name,
    executable('test-' + name, 'test-@0@.c'.format(name), sources, dependencies: [notify_test_dep]),
    suite: name == 'notifier' ? ['unit', 'threads'] : 'unit', protocol: 'tap', timeout: 120)
endforeach
