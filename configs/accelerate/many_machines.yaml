# Two machines of eight GPUs. On each, add --machine_rank R and --main_process_ip ADDRESS.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 16  # over all machines
num_machines: 2
main_process_port: 29500
rdzv_backend: static
mixed_precision: bf16  # or the nearest that the hardware has: see runtime.precision
dynamo_config: {dynamo_backend: "NO"}
