"""The user's own estimators: carried to the tasks, fitted there, and known again by a digest."""
