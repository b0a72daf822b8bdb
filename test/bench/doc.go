// Package bench measures the real binary beside its peers, in the namespace
// lab. It holds only benchmarks: run "make bench" and "make bench-scale".
package bench
