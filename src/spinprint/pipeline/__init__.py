"""From a config to a dictionary: its models, the plan of jobs, and what each rule runs."""
