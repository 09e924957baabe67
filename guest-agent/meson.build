agent_core_sources = files('figures.c', 'session.c')
agent_includes = [includes, include_directories('.')]
agent_sources = [agent_core_sources, 'device.c', 'main.c']

# Guests get it from their own package (build-package.sh), so a host's install leaves it out.
executable('vmtier-agent', agent_sources, include_directories: agent_includes)
executable('vmtier-agent-static', agent_sources, include_directories: agent_includes,
  link_args: '-static', override_options: ['b_sanitize=none'])
