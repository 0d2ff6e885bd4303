"""Models as the Hugging Face Hub publishes them. Only JSON and safetensors are read, and none of their code is run."""
