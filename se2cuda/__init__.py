from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.lifting.scores import lift_image, project
