"""The paper's studies: comparison and competitors, structure function, tomography."""
