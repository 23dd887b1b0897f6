"""Line searches: state machines that see only scalars."""
