executable('measure', 'churn.c', 'density.c', 'measure.c', dependencies: [store_dep, libm])
executable('reader', 'reader.c', dependencies: client_dep)
