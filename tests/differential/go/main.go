//go:build go1.25

// Runs scenarios through Go's own errgroup and context, and prints their traces.
//
//	driver generate SEED COUNT   makes up scenarios
//	driver replay                reads scenarios from stdin
//
// Each scenario runs in a synctest bubble, which supplies the clock and says exactly when every
// goroutine has blocked.
package main

import (
	"bufio"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
)

var out = bufio.NewWriter(os.Stdout)

func main() {
	// A bubble needs a *testing.T.
	run := func(t *testing.T) {
		if os.Args[1] == "generate" {
			first := number(os.Args[2])
			for seed := first; seed < first+number(os.Args[3]); seed++ {
				scenario(t, fmt.Sprint("= seed ", seed), func(w *world) { generate(w, seed) })
			}
		} else {
			replay(t)
		}
		out.Flush()
		os.Exit(0)
	}
	all := func(_, _ string) (bool, error) { return true, nil }
	testing.Main(all, []testing.InternalTest{{Name: "driver", F: run}}, nil, nil)
}

func replay(t *testing.T) {
	var scenarios [][]string
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		if strings.HasPrefix(in.Text(), "= ") {
			scenarios = append(scenarios, []string{in.Text()})
		} else if step, ok := strings.CutPrefix(in.Text(), "> "); ok {
			last := &scenarios[len(scenarios)-1]
			*last = append(*last, step)
		}
	}
	for _, lines := range scenarios {
		scenario(t, lines[0], func(w *world) {
			for _, step := range lines[1:] {
				w.step(step)
			}
		})
	}
}

func scenario(t *testing.T, heading string, play func(*world)) {
	defer func() {
		if problem := recover(); strings.HasPrefix(fmt.Sprint(problem), "deadlock") {
			fmt.Fprintln(out, "  goroutines stay blocked for ever")
		} else if problem != nil {
			panic(problem)
		}
	}()
	fmt.Fprintln(out, heading)
	synctest.Test(t, func(*testing.T) { play(newWorld()) })
}

func number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		panic(err)
	}
	return n
}
