# Only this benchmark needs these client libraries.
clients = [hiredis]
foreach name : ['libmemcached', 'libmariadb']
  clients += dependency(name, required: false, disabler: true, include_type: 'system')
endforeach

executable('driver', 'driver.c', 'mariadb.c', 'memcached.c', 'redis.c',
  dependencies: [clients, util_dep])
