hiredis = dependency('hiredis', required: false, disabler: true, include_type: 'system')

subdir('colocate')
subdir('compare')
subdir('fault')
subdir('policy')
subdir('size')
subdir('store')
