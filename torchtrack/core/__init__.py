"""What every layer stands on: the device, requests, the window, results, errors and limits."""
