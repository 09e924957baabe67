subdir('agent')
subdir('client')
subdir('guest')

# Suite "unit" runs under ASan and UBSan; tests that are also in suite "threads" run under TSan.
subdir('unit/util')
subdir('unit/policy')
subdir('unit/store')
subdir('unit/sample')
subdir('unit/engine')
subdir('unit/notify')
subdir('unit/virt')
subdir('unit/control')
subdir('unit/vm')
