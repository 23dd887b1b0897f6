"""A primal–dual interior point (Wächter & Biegler 2006) on a dense or a sparse factor, which ends on the active set."""
