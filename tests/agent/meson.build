executable('memory', 'memory.c', link_args: '-static',
  override_options: ['b_sanitize=none', 'b_coverage=false'])
shared_module('count-writes', 'count-writes.c', name_prefix: '',
  dependencies: cc.find_library('dl'), override_options: ['b_sanitize=none', 'b_coverage=false'])
