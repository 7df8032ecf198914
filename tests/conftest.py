import matplotlib
from hypothesis import settings
from pymor.core.logger import set_log_levels
from threadpoolctl import threadpool_limits

matplotlib.use('Agg')
set_log_levels({'pymor': 'ERROR'})
threadpool_limits(1)
settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile('seeded')
