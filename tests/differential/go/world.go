//go:build go1.25

// What each step means in Go. README.md lists the steps.

package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"
)

// One unit of a scenario's time.
const unit = time.Second

type world struct {
	start      time.Time
	contexts   map[string]context.Context
	cancellers map[string]context.CancelCauseFunc
	stops      map[string]func() bool
	groups     map[string]*group
	tasks      map[string]*task
	doomed     bool // Any step may end the process.

	lock   sync.Mutex // Guards events, and what goroutines write to groups and tasks.
	events []string
}

type group struct {
	*errgroup.Group
	ctx     context.Context
	waiters int
}

type task struct {
	group                      string
	orders                     chan func() (end bool, err error)
	admitted, running, calling bool
}

// An error of the user's, and the group whose task returned it.
type failure struct{ message, group string }

func (f *failure) Error() string { return f.message }

func newWorld() *world {
	return &world{
		start:      time.Now(),
		contexts:   map[string]context.Context{"c0": context.Background()},
		cancellers: map[string]context.CancelCauseFunc{},
		stops:      map[string]func() bool{},
		groups:     map[string]*group{},
		tasks:      map[string]*task{},
	}
}

func (w *world) locked(change func()) {
	w.lock.Lock()
	defer w.lock.Unlock()
	change()
}

func (w *world) note(format string, args ...any) {
	w.locked(func() { w.events = append(w.events, fmt.Sprintf(format, args...)) })
}

// Takes one step, waits until every goroutine is blocked, and prints what happened.
func (w *world) step(line string) {
	fmt.Fprintln(out, ">", line)
	if w.doomed = w.doomed || strings.HasSuffix(line, " panic"); w.doomed {
		out.Flush()
	}
	a := append(strings.Fields(line), "", "", "", "")
	w.perform(a)
	synctest.Wait()
	if a[0] == "go" && !w.tasks[a[2]].admitted {
		w.note("%s blocked", a[2])
	}
	slices.Sort(w.events)
	for _, event := range w.events {
		fmt.Fprintln(out, " ", event)
	}
	w.events = nil
}

func (w *world) perform(a []string) {
	switch a[0] {
	case "group":
		g := &group{Group: new(errgroup.Group)}
		if a[2] != "" {
			g.Group, g.ctx = errgroup.WithContext(w.contexts[a[3]])
			w.contexts[a[2]] = g.ctx
		}
		w.groups[a[1]] = g
	case "limit":
		defer func() {
			if problem := recover(); problem != nil {
				w.note("panic: %v", problem)
			}
		}()
		w.groups[a[1]].SetLimit(number(a[2]))
	case "go":
		g, body := w.groups[a[1]], w.newTask(a[1], a[2], a[3])
		spawned := w.tasks[a[2]]
		w.call(a[4], func() {
			g.Go(body)
			w.locked(func() { spawned.admitted = true })
			w.note("%s admitted", a[2])
		})
	case "try":
		if w.groups[a[1]].TryGo(w.newTask(a[1], a[2], a[3])) {
			w.tasks[a[2]].admitted = true
			w.note("%s admitted", a[2])
		} else {
			delete(w.tasks, a[2])
			w.note("%s refused: Full", a[2])
		}
	case "end":
		t, ctx := w.tasks[a[1]], w.contexts[a[3]]
		t.orders <- func() (bool, error) {
			switch {
			case a[2] == "panic":
				panic("boom")
			case a[2] == "fail":
				return true, &failure{a[1] + " failed", t.group}
			case a[2] == "check" && ctx.Err() != nil:
				return true, &failure{ctx.Err().Error(), t.group}
			}
			return true, nil
		}
	case "wait", "close":
		g := w.groups[a[1]]
		g.waiters++
		w.call(a[2], func() {
			if err := g.Wait(); err != nil {
				w.note("%s waited: %v", a[1], err)
			} else {
				w.note("%s waited: ok", a[1])
			}
			w.locked(func() { g.waiters-- })
		})
	case "drop":
		delete(w.groups, a[1])
	case "child":
		w.contexts[a[1]], w.cancellers[a[1]] = context.WithCancelCause(w.contexts[a[2]])
	case "deadline":
		w.contexts[a[1]], _ = context.WithDeadline(w.contexts[a[2]], w.start.Add(units(a[3])))
	case "timeout":
		w.contexts[a[1]], _ = context.WithTimeout(w.contexts[a[2]], units(a[3]))
	case "value":
		w.contexts[a[1]] = context.WithValue(w.contexts[a[2]], key(a[3]), a[1])
	case "shield":
		w.contexts[a[1]] = context.WithoutCancel(w.contexts[a[2]])
	case "cancel":
		if a[2] == "" {
			w.cancellers[a[1]](nil)
		} else {
			w.cancellers[a[1]](&failure{message: a[2]})
		}
	case "tick":
		time.Sleep(unit)
	case "after":
		w.stops[a[1]] = context.AfterFunc(w.contexts[a[2]], func() {
			w.note("%s ran", a[1])
			if a[3] == "panic" {
				panic("boom")
			}
		})
	case "stop":
		w.note("stopped: %v", w.stops[a[1]]())
		delete(w.stops, a[1])
	case "look":
		ctx := w.contexts[a[1]]
		if ctx.Err() != nil {
			w.note("done: %v, because %v", ctx.Err(), context.Cause(ctx))
		} else if context.Cause(ctx) == nil {
			w.note("live")
		}
		if deadline, ok := ctx.Deadline(); ok {
			w.note("deadline: %d", deadline.Sub(w.start)/unit)
		}
	case "inspect":
		if cause, ok := context.Cause(w.contexts[a[1]]).(*failure); ok {
			w.note("user's error: %v", cause)
		} else if cause := context.Cause(w.contexts[a[1]]); cause != nil {
			w.note("context's error: %v", cause)
		} else {
			w.note("no error")
		}
	case "get":
		if value := w.contexts[a[1]].Value(key(a[2])); value != nil {
			w.note("value of %v", value)
		} else {
			w.note("no value")
		}
	default:
		panic("unknown step " + a[0])
	}
}

// Makes a call that may block: in the task named, or else on a goroutine of its own.
func (w *world) call(caller string, f func()) {
	if caller == "" {
		go f()
		return
	}
	t := w.tasks[caller]
	t.calling = true
	t.orders <- func() (bool, error) {
		f()
		w.locked(func() { t.calling = false })
		return false, nil
	}
}

func (w *world) newTask(groupName, name, kind string) func() error {
	t := &task{group: groupName, orders: make(chan func() (bool, error), 1)}
	w.tasks[name] = t
	ctx := w.groups[groupName].ctx
	return func() error {
		w.locked(func() { t.running = true })
		w.note("%s started", name)
		defer w.note("%s ended", name)
		defer w.locked(func() { t.running = false })
		if kind == "watcher" {
			<-ctx.Done()
			return &failure{ctx.Err().Error(), groupName}
		}
		for {
			if end, err := (<-t.orders)(); end {
				return err
			}
		}
	}
}

type (
	keyA string
	keyB string
)

// A key's first letter is its type.
func key(name string) any {
	if name[0] == 'a' {
		return keyA(name)
	}
	return keyB(name)
}

func units(text string) time.Duration { return time.Duration(number(text)) * unit }
