// The benchmark workloads on Go's errgroup and context.
//
// It speaks the protocol of benches/probe/src/main.rs: for each line "WORKLOAD SCALE" on standard
// input it runs that workload once, and prints its measurements as one line of JSON.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"runtime"
	"slices"
	"strings"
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

func empty() error     { return nil }
func busy() error      { work(5000); return nil }
func sleep1ms() error  { time.Sleep(time.Millisecond); return nil }
func sleep10ms() error { time.Sleep(10 * time.Millisecond); return nil }

// Set by the workloads that time a part of themselves.
var latency time.Duration

// Runs part the given number of times, and records its median duration.
func recordLatency(times int, part func()) {
	durations := make([]time.Duration, times)
	for i := range durations {
		start := time.Now()
		part()
		durations[i] = time.Since(start)
	}
	slices.Sort(durations)
	latency = durations[times/2]
}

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

func fanOut(tasks int, task func() error) {
	group, _ := errgroup.WithContext(context.Background())
	for i := 0; i < tasks; i++ {
		group.Go(task)
	}
	must(group.Wait())
}

func trickle(groups int) {
	for i := 0; i < groups; i++ {
		fanOut(4, busy)
		time.Sleep(time.Millisecond)
	}
}

func tree(parent context.Context, depth int) error {
	if depth == 0 {
		return busy()
	}
	group, ctx := errgroup.WithContext(parent)
	for i := 0; i < 2; i++ {
		group.Go(func() error { return tree(ctx, depth-1) })
	}
	return group.Wait()
}

func bystander(backlog int) {
	var group errgroup.Group
	for i := 0; i < backlog; i++ {
		group.Go(func() error { work(25_000); return nil })
	}
	recordLatency(1, func() { batch(8, -1, empty) })
	must(group.Wait())
}

// Each task captures 32 bytes.
func capture(tasks int) {
	var group errgroup.Group
	for i := 0; i < tasks; i++ {
		captured := [4]int{i, i, i, i}
		group.Go(func() error { runtime.KeepAlive(captured); return nil })
	}
	must(group.Wait())
}

func fanout4(groups int) {
	for i := 0; i < groups; i++ {
		fanOut(4, empty)
	}
}

func onFourThreads(body func()) {
	var all sync.WaitGroup
	for i := 0; i < 4; i++ {
		all.Add(1)
		go func() { defer all.Done(); body() }()
	}
	all.Wait()
}

func spawners4(tasks int) {
	var group errgroup.Group
	onFourThreads(func() {
		for i := 0; i < tasks/4; i++ {
			group.Go(empty)
		}
	})
	must(group.Wait())
}

func cancel100(waiters int) {
	failure := errors.New("failure")
	group, ctx := errgroup.WithContext(context.Background())
	for i := 0; i < waiters; i++ {
		group.Go(func() error { <-ctx.Done(); return nil })
	}
	group.Go(func() error { return failure })
	if group.Wait() != failure {
		panic("the wrong error came back")
	}
}

func ctxChild(children int) {
	parent, stop := context.WithCancel(context.Background())
	defer stop()
	for i := 0; i < children; i++ {
		_, cancel := context.WithCancel(parent)
		cancel()
	}
}

// Calling cancel is how Go drops a timeout.
func ctxTimeout(children int) {
	parent, stop := context.WithCancel(context.Background())
	defer stop()
	for i := 0; i < children; i++ {
		_, cancel := context.WithTimeout(parent, time.Hour)
		cancel()
	}
}

// scripts/compare checks these sizes against those of benches/workloads/mod.rs.
var workloads = map[string]struct {
	size int
	run  func(items int)
}{
	"io_limit":    {4_000, func(n int) { batch(n, 8, sleep1ms) }},
	"request":     {500, func(n int) { recordLatency(n, func() { fanOut(8, sleep1ms) }) }},
	"trickle":     {500, trickle},
	"tree":        {1 << 14, func(n int) { must(tree(context.Background(), bits.Len(uint(n))-1)) }},
	"bystander":   {40_000, bystander},
	"cold1000":    {1_000, func(n int) { batch(n, -1, sleep10ms) }},
	"spawn":       {100_000, func(n int) { batch(n, -1, empty) }},
	"capture":     {100_000, capture},
	"limit8":      {100_000, func(n int) { batch(n, 8, empty) }},
	"limit1":      {20_000, func(n int) { batch(n, 1, empty) }},
	"fanout4":     {20_000, fanout4},
	"groups4":     {100_000, func(n int) { onFourThreads(func() { batch(n/4, -1, empty) }) }},
	"spawners4":   {100_000, spawners4},
	"cpu":         {10_000, func(n int) { batch(n, -1, busy) }},
	"cpu_limit":   {10_000, func(n int) { batch(n, runtime.NumCPU(), busy) }},
	"sleep1000":   {1_000, func(n int) { batch(n, -1, sleep10ms) }},
	"cancel100":   {100, cancel100},
	"ctx_child":   {100_000, ctxChild},
	"ctx_timeout": {100_000, ctxTimeout},
}

// The process's CPU time and context switches so far.
func usage() (cpu time.Duration, switches int64) {
	var usage syscall.Rusage
	must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), usage.Nvcsw + usage.Nivcsw
}

// A number from /proc/self/status.
func status(field string) (value float64) {
	text, err := os.ReadFile("/proc/self/status")
	must(err)
	_, rest, _ := strings.Cut(string(text), "\n"+field+":")
	_, err = fmt.Sscan(rest, &value)
	must(err)
	return value
}

func main() {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var name string
		var scale int
		_, err := fmt.Sscan(lines.Text(), &name, &scale)
		must(err)
		workload := workloads[name]
		cpuBefore, switchesBefore := usage()
		start := time.Now()
		workload.run(workload.size * scale)
		wall := time.Since(start)
		cpu, switches := usage()
		sample := map[string]float64{
			"items":    float64(workload.size * scale),
			"wall":     wall.Seconds() * 1e3,
			"cpu":      (cpu - cpuBefore).Seconds() * 1e3,
			"switches": float64(switches - switchesBefore),
			"threads":  status("Threads"), // Go keeps the threads that it starts, so this is the peak.
			"memory":   status("VmHWM") * 1024 / 1e6,
		}
		if latency != 0 {
			sample["latency"], latency = latency.Seconds()*1e3, 0
		}
		must(json.NewEncoder(os.Stdout).Encode(sample))
	}
}
