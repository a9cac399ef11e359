//! Pins the hint, as only a benchmark would otherwise notice a change.

use std::pin::pin;
use std::task::{Context, Waker};

use super::{IDLE, ROOM, Semaphore};

fn hints(semaphore: &Semaphore) -> [bool; 2] {
    [semaphore.hint.spin(ROOM), semaphore.hint.spin(IDLE)]
}

#[test]
fn the_hint_follows_the_state() {
    let semaphore = Semaphore::new(Some(2));
    assert_eq!(hints(&semaphore), [true, true]);
    semaphore.try_acquire(1).unwrap();
    assert_eq!(hints(&semaphore), [true, false]);
    assert!(
        pin!(semaphore.acquire(1, None)).poll(&mut Context::from_waker(Waker::noop())).is_ready()
    );
    assert_eq!(hints(&semaphore), [false, false]);
    semaphore.release(2);
    assert_eq!(hints(&semaphore), [true, true]);
    semaphore.set_limit(Some(0)).unwrap();
    assert_eq!(hints(&semaphore), [false, true]);
    semaphore.close();
    assert_eq!(hints(&semaphore), [true, true]);
}
