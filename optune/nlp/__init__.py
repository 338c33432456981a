"""From a closed loop to its optimum: meshes, transcription, refinement and solver back ends."""
