//! A reply that borrows large values, against one that copies them.

use std::sync::Arc;

use proptest::{collection::vec, prelude::*};
use redshank_resp::Reply;

proptest! {
    #[test]
    fn borrowing_changes_no_byte(steps in vec((0..4u8, 1..40usize), 0..30), sent in 0..1000usize) {
        let [mut borrowing, copying] = [true, false].map(|borrows| {
            let (mut reply, mut marks) = (Reply::default(), vec![0]);
            if borrows {
                reply.allow_borrowing();
            }
            for &(step, number) in &steps {
                let value = Arc::new(vec![number as u8; number]);
                match step {
                    0 => reply.count(number),
                    1 => reply.lent_bulk(&value),
                    2 => {
                        let array = reply.defer();
                        reply.lent_bulk(&value);
                        reply.finish_array(array, 1);
                    }
                    _ => {
                        marks.truncate(number.min(marks.len()));
                        reply.truncate(marks[marks.len() - 1]);
                    }
                }
                marks.push(reply.len());
            }
            reply
        });
        assert_eq!((borrowing.len(), borrowing.parts().collect::<Vec<_>>().concat()), (copying.len(), copying.as_bytes().to_vec()));
        let sent = sent.min(copying.len());
        borrowing.flatten(sent);
        assert_eq!(borrowing.as_bytes(), &copying.as_bytes()[sent..]);
    }
}
