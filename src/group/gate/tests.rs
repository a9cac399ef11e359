//! Pins the hint, as only a benchmark would otherwise notice a change.

use std::pin::pin;
use std::task::{Context, Waker};

use super::{Gate, IDLE, ROOM};

fn hints(gate: &Gate) -> [bool; 2] {
    [gate.spin(ROOM), gate.spin(IDLE)]
}

#[test]
fn the_hint_follows_the_state() {
    let gate = Gate::new(Some(2));
    assert_eq!(hints(&gate), [true, true]);
    gate.try_enter(1).unwrap();
    assert_eq!(hints(&gate), [true, false]);
    assert!(pin!(gate.enter(1, false)).poll(&mut Context::from_waker(Waker::noop())).is_ready());
    assert_eq!(hints(&gate), [false, false]);
    gate.leave(2);
    assert_eq!(hints(&gate), [true, true]);
    gate.set_limit(Some(0)).unwrap();
    assert_eq!(hints(&gate), [false, true]);
    gate.close();
    assert_eq!(hints(&gate), [true, true]);
}
