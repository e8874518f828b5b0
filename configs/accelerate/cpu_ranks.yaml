# CPU ranks over gloo. MULTI_GPU is meant: without MPI, MULTI_CPU starts a single process.
# On a machine that has GPUs, also set ACCELERATE_USE_CPU=1.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 2
num_machines: 1
mixed_precision: bf16  # or the nearest that the hardware has: see runtime.precision
dynamo_config: {dynamo_backend: "NO"}
