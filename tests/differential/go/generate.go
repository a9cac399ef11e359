//go:build go1.25

// Makes up a scenario while it runs. Each step is chosen from what Go has really done so far, so
// there is no model here that could share a mistake with the crate.
//
// The only steps left out are those that reach a row of SPEC.md's differences, or a race in Go.

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

type generator struct {
	*world
	*rand.Rand
	serial int
	// Names in order of creation, as the order of a map is not repeatable.
	contextNames, cancellerNames, groupNames, taskNames, afterNames []string
	// The nearest canceller that ends a context, or a group's context.
	canceller map[string]string
	limit     map[string]int
	closed    map[string]bool
	watcher   map[string]bool
	caller    map[string]string
	ticks     int
}

func generate(w *world, seed int) {
	g := &generator{
		world: w, Rand: rand.New(rand.NewPCG(uint64(seed), 0)), contextNames: []string{"c0"},
		canceller: map[string]string{}, limit: map[string]int{}, closed: map[string]bool{},
		watcher: map[string]bool{}, caller: map[string]string{},
	}
	if g.IntN(8) == 0 {
		g.ticks = 2 // They cost real time in Rust.
	}
	// Each scenario has a mix of its own, so that some go deep into one part.
	var moves []func()
	for _, move := range []func(){
		g.spawn, g.spawn, g.spawn, g.spawn, g.spawn, g.try, g.end, g.end, g.setLimit, g.wait,
		g.derive, g.derive, g.cancel, g.observe, g.observe, g.callback, g.rarely,
	} {
		moves = append(moves, slices.Repeat([]func(){move}, g.IntN(4))...)
	}
	for range g.IntN(4) {
		g.derive()
	}
	g.newGroup()
	for range 20 + g.IntN(60) {
		if len(moves) > 0 {
			moves[g.IntN(len(moves))]()
		}
	}
	g.finish()
}

func (g *generator) do(words ...any) { g.step(strings.TrimSpace(fmt.Sprintln(words...))) }

func (g *generator) name(prefix string, names *[]string) string {
	g.serial++
	*names = append(*names, fmt.Sprint(prefix, g.serial))
	return (*names)[len(*names)-1]
}

// One of the names, or "" if there is none.
func (g *generator) pick(names ...string) string {
	if len(names) == 0 {
		return ""
	}
	return names[g.IntN(len(names))]
}

func only(names []string, keep func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !keep(name) })
}

func (g *generator) tasksWhere(keep func(string, *task) bool) []string {
	return only(g.taskNames, func(n string) bool { return g.tasks[n] != nil && keep(n, g.tasks[n]) })
}

func (g *generator) active(group string) int {
	return len(g.tasksWhere(func(_ string, t *task) bool { return t.group == group && t.running }))
}

// How many calls of Go are blocked: from the group's own tasks, or from outside.
func (g *generator) blocked(group string, own bool) int {
	return len(g.tasksWhere(func(n string, t *task) bool {
		return t.group == group && !t.admitted && (g.caller[n] != "") == own
	}))
}

// The tasks that can take an order.
func (g *generator) ready() []string {
	return g.tasksWhere(func(n string, t *task) bool { return t.running && !t.calling && !g.watcher[n] })
}

func (g *generator) openGroup() string {
	return g.pick(only(g.groupNames, func(n string) bool { return !g.closed[n] })...) // DIFF-3
}

// Mostly a recent context, which makes trees deep.
func (g *generator) parent() string {
	return g.pick(g.contextNames[g.IntN(len(g.contextNames)):]...)
}

func (g *generator) newGroup() {
	name := g.name("g", &g.groupNames)
	if g.IntN(5) == 0 {
		g.do("group", name)
	} else {
		parent := g.parent()
		ctx := g.name("c", &g.contextNames)
		g.canceller[name], g.canceller[ctx] = g.canceller[parent], g.canceller[parent]
		g.do("group", name, ctx, parent)
	}
	g.limit[name] = -1
	if g.IntN(4) > 0 {
		g.limit[name] = 1 + g.IntN(4)
		g.do("limit", name, g.limit[name])
	}
}

func (g *generator) setLimit() {
	group, limit := g.openGroup(), g.IntN(6)-1
	if group == "" || g.active(group) > 0 && (g.limit[group] < 0 || limit < 0) {
		return // DIFF-1
	}
	if g.active(group) == 0 {
		g.limit[group] = limit
	}
	g.do("limit", group, limit)
}

func (g *generator) newTask(group string) (name, kind string) {
	name = g.name("t", &g.taskNames)
	// The scenario must be able to end a watcher.
	if g.canceller[group] != "" && g.IntN(4) == 0 {
		g.watcher[name] = true
		return name, "watcher"
	}
	return name, "gated"
}

func (g *generator) spawn() {
	group, caller := g.openGroup(), ""
	if group == "" || g.limit[group] == 0 {
		return // DIFF-6
	}
	if g.IntN(3) == 0 {
		caller = g.pick(only(g.ready(), func(n string) bool { return g.tasks[n].group == group })...)
	}
	if g.active(group) == g.limit[group] {
		if caller != "" && g.blocked(group, true)+1 == g.limit[group] {
			return // DIFF-7
		}
		if caller == "" && g.groups[group].waiters > 0 {
			return // In Go, Wait races with a call of Go that is blocked outside the group.
		}
	}
	name, kind := g.newTask(group)
	g.caller[name] = caller
	g.do("go", group, name, kind, caller)
}

func (g *generator) try() {
	if group := g.openGroup(); group != "" {
		name, kind := g.newTask(group)
		g.do("try", group, name, kind)
	}
}

func (g *generator) end() {
	if name := g.pick(g.ready()...); name != "" {
		g.do("end", name, g.pick("ok", "ok", "ok", "ok", "fail", "fail", "check "+g.parent()))
	}
}

func (g *generator) wait() {
	group, caller := g.openGroup(), ""
	if group == "" || g.blocked(group, false) > 0 {
		return // The same race as in spawn.
	}
	// A wait on an idle group only cancels, which soon leaves no live context to test.
	if g.active(group) == 0 && g.IntN(4) > 0 {
		return
	}
	if g.IntN(2) == 0 {
		// Only tasks of older groups, so that there is no cycle, and no DIFF-9.
		older := g.groupNames[:slices.Index(g.groupNames, group)]
		caller = g.pick(only(g.ready(), func(n string) bool { return slices.Contains(older, g.tasks[n].group) })...)
	}
	g.do("wait", group, caller)
}

func (g *generator) close(group string) {
	// Rust's wait consumes the group, after which its driver can see only the last task's end.
	if group != "" && !g.closed[group] && g.active(group) <= 1 && g.groups[group].waiters == 0 && g.blocked(group, false) == 0 {
		g.closed[group] = true
		g.do("close", group)
	}
}

func (g *generator) derive() {
	parent := g.parent()
	name := g.name("c", &g.contextNames)
	g.canceller[name] = g.canceller[parent]
	switch n := g.IntN(12); {
	case n < 2 || g.ticks > 0 && n < 5:
		g.do("deadline", name, parent, g.pick("0", "1", "1", "1", "2", "2", "1001", "1003"))
	case n < 8:
		g.canceller[name] = name
		g.cancellerNames = append(g.cancellerNames, name)
		g.do("child", name, parent)
	case n < 9:
		g.do("timeout", name, parent, g.pick("0", "1000", "1002", "1004"))
	case n < 11:
		g.do("value", name, parent, g.pick("a", "b")) // One key a type: DIFF-8
	default:
		g.canceller[name] = ""
		g.do("shield", name, parent)
	}
}

func (g *generator) cancel() {
	if g.ticks > 0 && g.IntN(2) == 0 {
		g.ticks--
		g.do("tick")
	} else if name := g.pick(g.cancellerNames...); name != "" {
		g.serial++
		g.do("cancel", name, g.pick("", fmt.Sprint("reason", g.serial)))
	}
}

func (g *generator) observe() {
	name := g.parent()
	cause, _ := context.Cause(g.contexts[name]).(*failure)
	if n := g.IntN(4); n == 0 {
		g.do("get", name, g.pick("a", "b"))
	} else if n == 1 && (cause == nil || !g.closed[cause.group]) { // DIFF-4
		g.do("inspect", name)
	} else {
		g.do("look", name)
	}
}

func (g *generator) callback() {
	name := g.pick(only(g.afterNames, func(n string) bool { return g.stops[n] != nil })...)
	if name != "" && g.IntN(3) == 0 {
		g.do("stop", name)
	} else {
		g.do("after", g.name("f", &g.afterNames), g.parent())
	}
}

func (g *generator) rarely() {
	if g.IntN(4) == 0 {
		g.close(g.openGroup())
	} else if len(g.groupNames) < 4 {
		g.newGroup()
	}
}

// Ends every task and group, and looks at every context.
func (g *generator) finish() {
	for ; g.ticks > 0; g.ticks-- {
		g.do("tick")
	}
	for {
		watchers := g.tasksWhere(func(n string, t *task) bool { return t.running && g.watcher[n] })
		if len(g.ready()) > 0 {
			g.end()
		} else if len(watchers) > 0 {
			g.do("cancel", g.canceller[g.tasks[watchers[0]].group])
		} else {
			break
		}
	}
	for _, name := range g.groupNames {
		g.close(name)
	}
	for _, name := range g.contextNames {
		g.do("look", name)
	}
}
