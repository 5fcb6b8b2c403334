"""The bootstrap methods: which tasks run, and how their results combine."""
