// The benchmark workloads on Go's errgroup and context.
//
// It speaks the protocol of benches/probe.rs: for each line "NAME SCALE" on standard input it runs
// that workload once, and prints the wall time and the CPU time in nanoseconds.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

var sink atomic.Uint64

//go:noinline
func work(rounds int) {
	x := uint64(rounds) | 1
	for i := 0; i < rounds; i++ {
		x ^= x << 13
		x ^= x >> 7
		x ^= x << 17
	}
	if x == 0 {
		sink.Store(x)
	}
}

func empty() error { return nil }
func busy() error  { work(5000); return nil }
func nap() error   { time.Sleep(10 * time.Millisecond); return nil }

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func batch(tasks, limit int, task func() error) {
	var group errgroup.Group
	group.SetLimit(limit)
	for i := 0; i < tasks; i++ {
		group.Go(task)
	}
	must(group.Wait())
}

// Each task captures 32 bytes.
func capture(scale int) {
	var group errgroup.Group
	for i := 0; i < 100_000*scale; i++ {
		captured := [4]int{i, i, i, i}
		group.Go(func() error { runtime.KeepAlive(captured); return nil })
	}
	must(group.Wait())
}

func onFourThreads(body func()) {
	var all sync.WaitGroup
	for i := 0; i < 4; i++ {
		all.Add(1)
		go func() { defer all.Done(); body() }()
	}
	all.Wait()
}

var workloads = map[string]func(scale int){
	"spawn":     func(k int) { batch(100_000*k, -1, empty) },
	"capture":   capture,
	"limit8":    func(k int) { batch(100_000*k, 8, empty) },
	"limit1":    func(k int) { batch(20_000*k, 1, empty) },
	"cpu":       func(k int) { batch(10_000*k, -1, busy) },
	"cpu_limit": func(k int) { batch(10_000*k, runtime.NumCPU(), busy) },
	"sleep1000": func(k int) { batch(1_000*k, -1, nap) },
	"groups4":   func(k int) { onFourThreads(func() { batch(25_000*k, -1, empty) }) },
	"spawners4": func(k int) {
		var group errgroup.Group
		onFourThreads(func() {
			for i := 0; i < 25_000*k; i++ {
				group.Go(empty)
			}
		})
		must(group.Wait())
	},
	"fanout4": func(k int) {
		for i := 0; i < 20_000*k; i++ {
			group, _ := errgroup.WithContext(context.Background())
			for j := 0; j < 4; j++ {
				group.Go(empty)
			}
			must(group.Wait())
		}
	},
	"cancel100": func(k int) {
		failure := errors.New("failure")
		group, ctx := errgroup.WithContext(context.Background())
		for i := 0; i < 100*k; i++ {
			group.Go(func() error { <-ctx.Done(); return nil })
		}
		group.Go(func() error { return failure })
		if group.Wait() != failure {
			panic("the wrong error came back")
		}
	},
	"ctx_child": func(k int) {
		parent, stop := context.WithCancel(context.Background())
		defer stop()
		for i := 0; i < 100_000*k; i++ {
			_, cancel := context.WithCancel(parent)
			cancel()
		}
	},
	// Calling cancel is how Go drops a timeout.
	"ctx_timeout": func(k int) {
		parent, stop := context.WithCancel(context.Background())
		defer stop()
		for i := 0; i < 100_000*k; i++ {
			_, cancel := context.WithTimeout(parent, time.Hour)
			cancel()
		}
	},
}

func cpuTime() int64 {
	var usage syscall.Rusage
	must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return usage.Utime.Nano() + usage.Stime.Nano()
}

func main() {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var name string
		var scale int
		_, err := fmt.Sscan(lines.Text(), &name, &scale)
		must(err)
		cpu, start := cpuTime(), time.Now()
		workloads[name](scale)
		fmt.Println(time.Since(start).Nanoseconds(), cpuTime()-cpu)
	}
}
