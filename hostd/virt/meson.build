# Tags and domain XML, which the CLI reads without libvirt.
domain_dep = declare_dependency(
  link_with: static_library('domain',
    'blockers.c', 'domain.c', 'emulator.c', 'needs.c', 'outlook.c', 'prepare.c', 'report.c',
    'rule.c', 'tag.c', 'updates.c', 'xml.c',
    dependencies: [util_dep, json, libxml]),
  dependencies: [util_dep, json, libxml])

virt_dep = declare_dependency(
  link_with: static_library('watcher', 'calls.c', 'definition.c', 'lanes.c', 'link.c', 'qmp.c',
    'ram.c', 'starts.c', 'virt.c',
    dependencies: [domain_dep, libvirt]),
  dependencies: [domain_dep, libvirt])
