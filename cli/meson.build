cli_sources = files(
  'cli.c',
  'client.c',
  'main.c',
  'move.c',
  'progress.c',
  'status.c',
  'tag.c',
  'tier.c',
  'view.c',
)

vmtier = executable('vmtier', cli_sources,
  dependencies: [control_dep, domain_dep],
  install: true)
