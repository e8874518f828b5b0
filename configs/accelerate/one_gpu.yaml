# One process: on a GPU if there is one, else on all CPU cores.
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
num_processes: 1
num_machines: 1
mixed_precision: bf16  # or the nearest that the hardware has: see runtime.precision
dynamo_config: {dynamo_backend: "NO"}
