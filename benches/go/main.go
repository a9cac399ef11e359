// The benchmark workloads on Go's errgroup and context.
//
// It takes the arguments and the input of benches/probe/src/main.rs, and prints the same lines.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"net"
	"os"
	"runtime"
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

// Set by the workload that times a part of itself.
var latency time.Duration

// The lines of standard input: the paths for files, or the echo server's port for rpc.
var input []string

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

func files(count int) {
	var group errgroup.Group
	group.SetLimit(8)
	for i := 0; i < count; i++ {
		group.Go(func() error {
			_, err := os.ReadFile(input[i%len(input)])
			return err
		})
	}
	must(group.Wait())
}

func rpc(groups int) {
	var sockets [8]net.Conn
	var buffers [8][64]byte // Here, because a buffer that is passed to a socket escapes to the heap.
	for i := range sockets {
		socket, err := net.Dial("tcp", "127.0.0.1:"+input[0])
		must(err)
		defer socket.Close()
		sockets[i] = socket
	}
	for range groups {
		group, _ := errgroup.WithContext(context.Background())
		for i, socket := range sockets {
			group.Go(func() error {
				if _, err := socket.Write(buffers[i][:]); err != nil {
					return err
				}
				_, err := io.ReadFull(socket, buffers[i][:])
				return err
			})
		}
		must(group.Wait())
	}
}

func cpuLimit(rounds int) func(int) {
	return func(tasks int) { batch(tasks, runtime.NumCPU(), func() error { work(rounds); return nil }) }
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
	start := time.Now()
	batch(8, -1, empty)
	latency = time.Since(start)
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

func fanOuts(groups, tasks int, task func() error) {
	for i := 0; i < groups; i++ {
		fanOut(tasks, task)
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
	"files":          {50_000, files},
	"rpc":            {5_000, rpc},
	"io_limit":       {4_000, func(n int) { batch(n, 8, sleep1ms) }},
	"request":        {500, func(n int) { fanOuts(n, 8, sleep1ms) }},
	"trickle":        {500, trickle},
	"tree":           {1 << 14, func(n int) { must(tree(context.Background(), bits.Len(uint(n))-1)) }},
	"bystander":      {40_000, bystander},
	"cold1000":       {1_000, func(n int) { batch(n, -1, sleep10ms) }},
	"spawn":          {100_000, func(n int) { batch(n, -1, empty) }},
	"capture":        {100_000, capture},
	"limit8":         {100_000, func(n int) { batch(n, 8, empty) }},
	"limit1":         {20_000, func(n int) { batch(n, 1, empty) }},
	"fanout4":        {20_000, func(n int) { fanOuts(n, 4, empty) }},
	"cpu":            {10_000, func(n int) { batch(n, -1, busy) }},
	"cpu_limit_5k":   {10_000, cpuLimit(5_000)},
	"cpu_limit_20k":  {2_500, cpuLimit(20_000)},
	"cpu_limit_200k": {250, cpuLimit(200_000)},
	"sleep1000":      {1_000, func(n int) { batch(n, -1, sleep10ms) }},
	"cancel100":      {100, cancel100},
	"ctx_child":      {100_000, ctxChild},
	"ctx_timeout":    {100_000, ctxTimeout},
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

func measure(items int, run func()) {
	cpuBefore, switchesBefore := usage()
	start := time.Now()
	run()
	wall := time.Since(start)
	cpu, switches := usage()
	sample := map[string]float64{
		"items":    float64(items),
		"wall":     wall.Seconds() * 1e3,
		"cpu":      (cpu - cpuBefore).Seconds() * 1e3,
		"switches": float64(switches - switchesBefore),
		"threads":  status("Threads"), // Go keeps the threads that it starts, so this is the peak.
		"memory":   status("VmHWM") * 1024 / 1e6,
	}
	if latency != 0 {
		sample["latency"] = latency.Seconds() * 1e3
	}
	must(json.NewEncoder(os.Stdout).Encode(sample))
}

func main() {
	var contender, name, variant string
	var scale, seconds float64
	_, err := fmt.Sscan(strings.Join(os.Args[1:], " "), &contender, &name, &variant, &scale, &seconds)
	must(err)
	text, err := io.ReadAll(os.Stdin)
	must(err)
	input = strings.Split(string(text), "\n")

	workload := workloads[name]
	items := max(1, int(float64(workload.size)*scale))
	run := func() { workload.run(items) }
	if variant == "four-threads" {
		run = func() { onFourThreads(func() { workload.run(items / 4) }) }
	}
	measure(items, run)
	for start := time.Now(); time.Since(start).Seconds() < seconds; {
		measure(items, run)
	}
}
