# One process per GPU of this machine. --num_processes overrides the count.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 8
num_machines: 1
mixed_precision: bf16  # or the nearest that the hardware has: see runtime.precision
dynamo_config: {dynamo_backend: "NO"}
