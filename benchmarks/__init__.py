from idlecast.runtime.footprint import limit_numerical_threads

limit_numerical_threads()  # as the command does; spinning BLAS threads would count as CPU time
