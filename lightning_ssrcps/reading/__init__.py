"""Running a model over loaders, each example once, and certifying it. Nothing here needs a Trainer."""
