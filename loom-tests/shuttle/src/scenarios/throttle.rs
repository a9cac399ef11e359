//! Several scopes share a throttle that changes size.

use std::sync::Arc;

use errgroup::{AcquireError, Context, Throttle};

use crate::sim::*;

/// Checks: THR-1, THR-3, THR-4, THR-5, THR-6.
pub fn shared() {
    let capacity = random(3..=6);
    let (throttle, held) = (Throttle::new(capacity), Arc::new(Count::default()));
    let shared = throttle.clone();
    in_parallel(random(1..=4), move || {
        let (throttle, held, tally) = (&shared, &*held, Tally::new(any_executor(), None));
        let result = catch(|| {
            tally.builder().scope(&Context::background(), |scope| {
                for _ in 0..random(2..=8) {
                    let ticket = tally.ticket();
                    scope.go(move |ctx| {
                        let _running = ticket.start();
                        use_throttle(ctx, throttle, held, capacity);
                        Ok(())
                    });
                }
                if one_in(3) {
                    throttle.resize(random(2..=capacity));
                }
                Ok(())
            })
        });
        assert!(matches!(result, Ok(Ok(())) | Err(Unwound::NoThread)));
        tally.assert_joined();
    });
    assert_eq!(throttle.in_use(), 0, "THR-3: weight was never given back");
}

/// The throttle never has more than `capacity`, nor less than 2.
fn use_throttle(ctx: &Context, throttle: &Throttle, held: &Count, capacity: usize) {
    let (weight, way) = (random(1..=3), random(..5));
    let permit = match way {
        0 => throttle.try_acquire(weight),
        1 => throttle.acquire(&ctx.with_timeout(moment()), weight),
        _ => throttle.acquire(&Context::background(), weight),
    };
    match permit {
        Ok(_permit) => {
            assert!(held.add(weight) <= capacity, "THR-1: the capacity was passed");
            work(ctx);
            held.sub(weight);
        }
        Err(AcquireError::Full) => assert_eq!(way, 0),
        Err(AcquireError::Done(_)) => assert_eq!(way, 1),
        Err(_) => assert_eq!(weight, 3, "THR-4: a weight that fits was refused"),
    }
}
