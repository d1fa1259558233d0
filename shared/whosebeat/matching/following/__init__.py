"""Following the streams of a ward, from `follower.follow` down. `explanations` has the model."""
